import pytest


@pytest.fixture
def read(tmp_path):
    def read(kind, content, **options):
        path = tmp_path / "field.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return kind.read(path, **options)

    return read
