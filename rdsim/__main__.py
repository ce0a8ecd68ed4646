from rdsim._cli import main

main()
