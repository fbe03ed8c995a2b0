"""The errors and warnings that users are meant to read."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names it; commands print it with no traceback."""


class UnhashedFileError(InputError):
    """A plug-in read a file that its id does not cover, so its result is not stored.

    Attributes:
        owner: The plug-in's key, such as `method.mine`.
        paths: The files, if declaring them would mend it.
    """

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
    """simstudy cannot tell when a notebook's function changes, so it computes its fits again."""
