"""The defence against attackers: the places where devices contradict each other, and what is published there."""
