"""For `fyke inspect`: read the first records, guess a mapping, and test the guess on them.

`samples` reads the records, `headings` and `columns` say what each field looks like, and `ends`
chooses the fields that are nodes. `proposals` makes a mapping of that choice, which `subjects`
tries on the sample. All of fyke's guessing is here, where the user sees it before anything loads.
"""
