"""Operations shared by every method."""
