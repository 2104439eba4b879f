"""The `jfilter` command. It parses, calls the library and prints."""


def main() -> None:
    from calibration.cli.app import app

    app(prog_name="jfilter")
