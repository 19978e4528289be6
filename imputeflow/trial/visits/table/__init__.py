"""From the input to the account: a row for each subject and planned visit."""
