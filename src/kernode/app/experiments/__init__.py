"""One module for each experiment. ``execute(run)`` returns its entries for ``results.json``."""
