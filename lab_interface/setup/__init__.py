"""What is known before a link is opened: the config, its profiles and its net."""
