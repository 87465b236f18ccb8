from quickcast_app.cli.main import main

main()
