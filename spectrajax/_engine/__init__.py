"""The one problem that ``analyze`` and ``fit`` solve, and the search, errors and derivative that they share."""
