"""The rows that a study uses, its responses, and the designs that go with them."""
