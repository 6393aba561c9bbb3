"""Scheduled jobs, as sections and as files."""

import json

from tests.option_sets import LASSO, SIMPLIFIED


def spec(root="s3://graphs/out", source="s3://graphs/x", **output):
    return {"input": {"url": source}, "model": SIMPLIFIED, "output": {"url": root, **output}}


def toml(file, sections):
    file.write_text(
        "\n".join(
            f"[{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
            for name, keys in sections.items()
        )
    )
    return file


def job(folder, source="x", model=LASSO, **sections):
    output = {"url": folder / "out"}
    return {"input": {"url": folder / source}, "model": model, "output": output} | sections
