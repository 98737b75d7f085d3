"""An option that is given twice."""

from collections import Counter
from typing import Any

import typer
from typer.core import TyperCommand


class Command(TyperCommand):
    """Warns where an option's last value replaces an earlier one, which Click does in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for parameter, count in Counter(given).items():
            if count > 1 and not parameter.multiple and not getattr(parameter, "is_flag", False):
                typer.echo(
                    f"warning: {parameter.opts[0]} is given {count} times, and only the last counts",
                    err=True,
                )
        return super().parse_args(ctx, args)
