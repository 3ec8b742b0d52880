from reldsl.cli.app import main

main()
