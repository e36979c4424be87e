from strewfs._cli.main import main

main()
