"""Writes pictures to GIF or MP4 as they come. Pillow's own GIF writer would hold them all in memory."""

import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image

from rdsim._base.errors import ComputationError

# This last entry of the palette stands for a transparent pixel.
_CLEAR = 255


def write_gif(path: Path, pictures: Iterable[Image.Image], fps: float) -> None:
    """The pictures share one palette, of more than 128 colours and fewer than 256.

    Pixels that have not changed are stored as transparent, which compresses well.
    """
    before = None
    with open(path, "wb") as file:
        for picture in pictures:
            now = np.asarray(picture)
            options = {"duration": 10 * round(100 / fps), "disposal": 1}
            if before is None:
                file.writelines(GifImagePlugin.getheader(picture, info={"loop": 0, "optimize": False})[0])
            else:
                picture = Image.fromarray(now | (now == before) * np.uint8(_CLEAR))
                options["transparency"] = _CLEAR
            parts = GifImagePlugin.getdata(picture, (0, 0), **options)
            file.writelines(parts)
            parts.clear()  # The list belongs to a class, which only the cycle collector would free.
            before = now
        file.write(b";")


def write_mp4(path: Path, pictures: Iterable[Image.Image], fps: float, size: tuple[int, int]) -> None:
    """Pipes the pictures to the ffmpeg that comes in the imageio-ffmpeg wheel.

    That package's own writer ignores ffmpeg's exit code, so a full disk would leave a cut file and no error.
    """
    from imageio_ffmpeg import get_ffmpeg_exe

    try:
        program = get_ffmpeg_exe()
    except RuntimeError:
        raise ComputationError(
            "imageio-ffmpeg has no ffmpeg for this machine. Write a GIF instead."
        ) from None
    source = f"-v error -f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} -r {fps:.6f} -i -"
    target = "-c:v libx264 -preset veryfast -crf 18 -pix_fmt yuv420p -movflags +faststart -f mp4"
    command = [program, *source.split(), *target.split(), f"file:{path.absolute()}"]
    with tempfile.TemporaryFile() as log:
        with (
            suppress(BrokenPipeError),
            subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as encoder,
        ):
            assert encoder.stdin is not None
            for picture in pictures:
                encoder.stdin.write(picture.convert("RGB").tobytes())
        if encoder.wait():
            log.seek(0)
            raise ComputationError(
                f"ffmpeg could not write '{path.name}': {log.read(400).decode(errors='replace')}"
            )
