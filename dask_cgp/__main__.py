from dask_cgp.cli.main import main

if __name__ == "__main__":
    main()
