"""Problems that are drawn at random from the shipped parts, each with its twin in CVXPY."""
