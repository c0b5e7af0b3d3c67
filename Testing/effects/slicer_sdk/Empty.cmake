# Nothing in this part of Slicer affects which files ship.
