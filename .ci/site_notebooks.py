"""An MkDocs hook. The pages link to notebooks beside their folder, so the site needs copies."""

from pathlib import Path

from mkdocs.structure.files import File


def on_files(files, config):
    for path in Path(config.config_file_path).parent.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")
