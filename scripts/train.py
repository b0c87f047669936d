"""The ``kernode`` command, as a script."""

from kernode.app.main import main

if __name__ == "__main__":
    main()
