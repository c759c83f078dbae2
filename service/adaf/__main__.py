from adaf.cli.main import main

main()
