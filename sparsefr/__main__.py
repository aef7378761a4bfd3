from sparsefr.cli.main import main

raise SystemExit(main())
