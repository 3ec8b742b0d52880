"""What a simulator is made of, so that an edit can be told."""
