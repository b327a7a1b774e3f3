"""Reading a file with the command's options."""

import io
import shlex

import torch

import torchpandora as tp
from torchpandora.cli.inputs import reading_options
from torchpandora.cli.parser import build_parser


def read(source, options=""):
    source = io.BytesIO(source.encode()) if isinstance(source, str) else source
    return tp.read(source, **reading_options(build_parser().parse_args(["run", *shlex.split(options)])))


def dense(table):
    return (table.values if torch.is_tensor(table.values) else table.values.tensor()).tolist()
