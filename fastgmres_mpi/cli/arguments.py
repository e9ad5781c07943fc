"""Checks on the values of command-line flags."""

import argparse


def name(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number") from None


def tolerance(text: str) -> float:
    if not 0 <= _number(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 0 and below 1, not {text}")
    return float(text)


def seconds(text: str) -> float:
    if not _number(text) >= 0:
        raise argparse.ArgumentTypeError(f"must be 0 or more seconds, not {text}")
    return float(text)


def names(text: str) -> list[str]:
    return [name(word.strip()) for word in text.split(",")]


def count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text}")
    return int(text)
