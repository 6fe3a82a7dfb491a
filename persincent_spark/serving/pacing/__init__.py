"""A rule that counts what it offers, and moves its prices so that the caps last the period.

plan.py       what a policy keeps of its run; planning.py, timeline.py and new_values.py find it
terms.py      what a pacer is asked to keep; bounds.py has its limits by name
schedule.py   how much of the period has passed, and how much the plan had used by then
rows.py       the budget, the limits and the group budgets, each as a row `total ≤ bound`
accounts.py   one row's running total, room and price; payments.py has its open offers
keeper.py     one decision, or one settlement
book.py       where decisions and accounts are kept: in memory, or in the file of ledger.py
log.py        a ledger as a table

Only those three and log.py import a library.
"""
