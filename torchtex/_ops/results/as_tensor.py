"""The tensor subclass that lets a result be used as its texture."""

import copyreg
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any, Self

import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchtex._ops.checks.tensors import from_amount, split_alpha, to_amount

_KEEP_PIXELS = ("requires_grad_", "share_memory_", "detach_")
_PREVIEWED = 8  # items of a batch, or frames of a video, that a notebook shows


class TextureTensor(Tensor):
    """A tensor that hands every operation to its `texture`, and so gets plain tensors back.

    It cannot be changed in place, since what a subclass holds beside the pixels would go stale.
    """

    texture: Tensor

    def __new__(cls, *, texture: Tensor | None = None, **_: Any) -> Self:
        # Unpickling passes no texture, and sets it afterwards.
        return (torch.empty(0, device="cpu") if texture is None else texture).as_subclass(cls)

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        in_place = name.endswith("_") and not name.endswith("__") and name not in _KEEP_PIXELS
        changed = args[0] if args and (in_place or name == "__setitem__") else kwargs.get("out")
        if isinstance(changed, TextureTensor):
            raise TypeError(f"a result cannot be changed in place by {name}; change its .clone()")
        if kwargs.get("inplace"):  # as in nn.ReLU(inplace=True), whose caller uses the output
            kwargs = kwargs | {"inplace": False}
        args, kwargs = tree_map_only(TextureTensor, lambda each: each.texture, (args, kwargs))
        return func(*args, **kwargs)

    # As for a tuple, `z += 1` makes a new value.
    __iadd__, __isub__, __imul__ = Tensor.__add__, Tensor.__sub__, Tensor.__mul__
    __itruediv__, __ipow__ = Tensor.__truediv__, Tensor.__pow__  # type: ignore[assignment]

    def __eq__(self, other: object) -> Any:
        """Two results are equal if they are one object, so that `result in results` works."""
        return self is other if isinstance(other, TextureTensor) else self.texture == other

    def __ne__(self, other: object) -> Any:
        return self is not other if isinstance(other, TextureTensor) else self.texture != other

    def __bool__(self) -> bool:
        return True

    def __reduce_ex__(self, protocol: Any) -> Any:
        return copyreg.__newobj__, (type(self),), self.__getstate__()  # type: ignore[attr-defined]

    __deepcopy__: Any = None  # so that `copy` goes by `__reduce_ex__`
    __hash__, __format__ = object.__hash__, object.__format__

    def _repr_png_(self) -> bytes:
        """The picture, for a notebook. Floats outside [0, 1] are scaled to fit."""
        pictures = self.texture.detach()[None].flatten(0, -4)[:_PREVIEWED].cpu()
        colours = to_amount(split_alpha(pictures)[0]).expand(-1, 3, -1, -1)
        low, high = colours.min().clamp(max=0), colours.max().clamp(min=1)
        row = from_amount((torch.cat(list(colours), 2) - low) / (high - low), torch.uint8)
        Image.fromarray(row.permute(1, 2, 0).numpy()).save(encoded := BytesIO(), "PNG")
        return encoded.getvalue()
