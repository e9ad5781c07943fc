"""Convert a matrix or vectors to another file format.

IN is recognised by its content, and may be complex or rectangular. The extension of OUT gives its
format: .npz, .mtx, .mat, .petsc, .npy, .txt, .csv or .tsv, with .gz, .bz2 or .xz to compress it.
"""

import argparse
import sys

EXAMPLE = "fastgmres convert sherman5.mat sherman5.petsc"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="the file to read")
    parser.add_argument("output", metavar="OUT", help="the file to write")
    parser.add_argument(
        "--variable",
        metavar="NAME",
        help="which array of IN to take; b or x0 extracts a vector that comes with a matrix",
    )
    parser.add_argument(
        "--petsc-scalar",
        metavar="TYPE",
        help="scalar type of a PETSc binary IN, where its length leaves a doubt: "
        "complex64 rather than float64, or float128 rather than complex128",
    )
    parser.add_argument(
        "--petsc-indices",
        type=int,
        choices=(32, 64),
        default=32,
        help="index width of a PETSc binary OUT (default: 32)",
    )


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from ..io import atomic, reading, writing
    from .outputs import refuse_overwriting

    refuse_overwriting([("IN", args.input)], [("OUT", args.output)])
    atomic.check_writable(args.output)
    writing.whole_format(args.output)
    array, vectors, notes = reading.read_whole(
        args.input, variable=args.variable, petsc_scalar=args.petsc_scalar
    )
    left_out = writing.write_whole(args.output, array, vectors, petsc_indices=args.petsc_indices)
    notes += [
        f"{args.output} has no place for {k}: extract it with --variable {k}" for k in left_out
    ]
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    if not atomic.is_stream(args.output):
        nonzeros = np.count_nonzero(array) if isinstance(array, np.ndarray) else array.nnz
        field = "complex" if np.iscomplexobj(array) else "real"
        extras = "".join(f", with {role}" for role in vectors if role not in left_out)
        m, n = array.shape
        print(f"{args.output}: {m} x {n}, {field}, {nonzeros} nonzeros{extras}")
    return 0
