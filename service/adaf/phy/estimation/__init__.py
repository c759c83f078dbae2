"""Channel estimation: all users' channels and CFOs, fitted together under spatial priors."""
