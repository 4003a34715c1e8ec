import subprocess
import sys
from pathlib import Path


def test_a_damaged_file_of_any_format_is_read_or_refused(tmp_path):
    script = Path(__file__).parents[1] / "mutate.py"
    result = subprocess.run(
        [sys.executable, script, tmp_path, "30"], capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr[-3000:]
    read, refused = map(int, result.stdout.split())
    assert read > 50 and refused > 50 and read + refused == 30 * 19
