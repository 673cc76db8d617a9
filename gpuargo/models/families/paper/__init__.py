"""m1, m2 and m3: the models of Salvaña, Cao and Jun."""
