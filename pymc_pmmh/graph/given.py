def check_importance(x):
    pass


def read_importance(*a):
    return None
