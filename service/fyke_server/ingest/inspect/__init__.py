"""For `fyke inspect`: read the first records, guess a mapping, and hold the guess to them.

`samples` reads the records, `headings` and `columns` say what each field looks like, and `ends`
chooses those that are nodes. `proposals` and `changes` make a mapping of that, which `subjects`
tries on the sample. All of fyke's guessing is here, where the user sees it before anything loads.
"""
