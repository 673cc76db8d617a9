"""The families of models. The registry imports every module here, and each registers what it defines."""
