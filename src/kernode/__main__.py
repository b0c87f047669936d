"""``python -m kernode`` is the ``kernode`` command."""

from kernode.app.main import main

if __name__ == "__main__":
    main()
