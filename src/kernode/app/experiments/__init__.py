"""One module for each ``conf/experiment/NAME.yaml``, and what some of them share.

``reads(config)`` returns the dotted keys that can change the result, and ``execute(run)`` the
entries for ``results.json``.
"""
