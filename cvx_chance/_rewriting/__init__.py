"""From the forms that people write to a `Task` for the loop, and from its outcome back.

`event` turns inequalities into rows, by way of `pieces`, `transformed`, `peeled` and `strict`.
`rewritten` turns demands on events into requirements. `checked` solves those, and gives the last
word to the `statements` as they were written.
"""
