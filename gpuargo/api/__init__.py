"""The public functions and objects: they read whatever the user gives, and hand it to the layers below."""
