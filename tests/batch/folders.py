from pathlib import Path

from torchtex.io import write_image

GROW = "--method GraphcutSynthesis --settings.size 40 -i in -o out"


def put(name, image):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    write_image(image, name)


def files(folder, pattern="*"):
    found = (path for path in Path(folder).rglob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}
