"""The paper's car on its straight road."""
