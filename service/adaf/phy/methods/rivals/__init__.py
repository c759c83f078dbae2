"""What JSFA, UG and RMCE-IIC share: each is a least-squares fit of some users over some directions."""
