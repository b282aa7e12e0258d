def stability_plots(result):
    return [], ""
