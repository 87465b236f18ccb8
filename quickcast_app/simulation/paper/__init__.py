"""The paper's figures and claims, as experiments that `quickcast reproduce` runs."""
