"""Prefect's server on a port of loopback. It is run as a script."""

import gc
import sys

if __name__ == "__main__":
    gc.disable()  # collections take a third of the time of the start
    import uvicorn
    from prefect.server.api.server import create_app

    application = create_app()
    gc.freeze()
    gc.enable()
    uvicorn.run(application, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
