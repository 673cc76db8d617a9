def undetermined(model, points):
    return []
