"""The errors and warnings that users are meant to read."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names it; commands print it with no traceback."""


class UnhashedFileError(InputError):
    """A plug-in read a file that its cells' ids do not follow, and so its result is not stored."""

    def __init__(self, message: str, owner: str = "", paths: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.owner, self.paths = owner, paths


class DataWarning(UserWarning):
    """Something in the data was left out, assumed, or cannot be estimated well.

    The message names the columns or rows, and the setting that settles the matter if there is
    one. A fit also keeps its messages in `Fit.warnings`, and in its report. To stop at the first,
    use `warnings.simplefilter("error", simstudy.DataWarning)`.

    Attributes:
        args: The message, as for any warning.
    """


class NotReusedWarning(UserWarning):
    """Edits to a notebook's function cannot be told, so its stored fits are not used again."""


class IdleSettingWarning(UserWarning):
    """A setting has no effect beside the others."""
