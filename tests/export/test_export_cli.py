import hashlib
import json
import shutil
import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest
from huggingface_hub import ModelCard

from shamanq_export import pack, quantize
from shamanq_export.config.request import Request
from shamanq_formats.reader import read
from tests import tiny


def test_the_main_job_prints_the_contracts_keys(export, run, teacher, tmp_path):
    recipe = (
        "--preset",
        "quick",
        "--samples",
        4,
        "--seq-len",
        16,
        "--set",
        "admm_iterations=3",
        "--json",
    )
    plan = json.loads(export("quantize", teacher, "--dry-run", *recipe).stdout)
    done = json.loads(export("quantize", teacher, "-o", tmp_path / "run", *recipe).stdout)
    packed = json.loads(
        export("pack", tmp_path / "run", "-o", tmp_path / "m.sqpk", "--json").stdout
    )
    assert (
        (plan["bpw"], plan["ranks"])
        == (done["bpw"], done["ranks"])
        == (packed["bpw"], packed["ranks"])
    )
    assert packed == json.loads(export("inspect", tmp_path / "m.sqpk", "--json").stdout)
    size, parameters = (tmp_path / "m.sqpk").stat().st_size, tiny.model_of("gpt2").num_parameters()
    assert (packed["file_bytes"], packed["file_bpw"], packed["format_version"]) == (
        size,
        8 * size / parameters,
        3,
    )
    assert sum(packed["bytes_by_part"].values()) == size
    assert plan["estimated_file_bytes"] == pytest.approx(size, rel=0.25)
    scored = export(
        "verify", tmp_path / "m.sqpk", "--teacher", teacher, "--windows", 2, "--seq-len", 16
    )
    assert (
        "fresh samples from the teacher" in scored.stderr and "teacher perplexity" in scored.stdout
    )
    assert "transformer.h.1.mlp.c_proj" in export("inspect", tmp_path / "m.sqpk").stdout


def test_a_dry_run_lists_the_plan_and_what_was_read(export, teacher, text_file, tmp_path):
    arguments = "quantize", teacher, "-o", tmp_path / "run", "--dry-run", "--calibration", text_file
    plan, ids = (
        json.loads(export(*arguments, "--json").stdout),
        tiny.tokenizer_of().encode(text_file.read_text()),
    )
    assert plan["calibration_tokens"] == len(ids) and plan["recipe"]["seq_len"] == 256
    assert plan["calibration_sha256"] == hashlib.sha256(np.array(ids, "<i4")).hexdigest()
    labels = [line[:15].strip() for line in export(*arguments).stdout.splitlines()]
    first = "device, placement, peak memory, host memory, disk, time, by step, file size"
    assert labels[:8] == first.split(", ") and len(labels) < 14
    by_step = plan["estimated_seconds_by_step"]
    assert sum(by_step.values()) == pytest.approx(plan["estimated_seconds"], abs=0.5)
    assert "c_attn" in export(*arguments, "--ranks").stdout
    assert not (tmp_path / "run").exists()


def test_flags_outrank_set_which_outranks_the_recipe_file(export, teacher, tmp_path):
    toml = 'preset = "paper"\r\n[recipe]\r\nbits = 2\r\nSeed = 1\r\n'
    toml += 'samples = 3\r\ncurvature = "NKP"\r\n'
    (tmp_path / "r.toml").write_bytes(toml.encode("utf-16"))
    arguments = (
        "--recipe",
        tmp_path / "r.toml",
        "--set",
        "seed=2",
        "--set",
        "samples=4",
        "--samples",
        5,
    )
    recipe = json.loads(export("quantize", teacher, "--dry-run", "--json", *arguments).stdout)[
        "recipe"
    ]
    assert [recipe[key] for key in ("admm_iterations", "bits", "curvature", "seed", "samples")] == [
        400,
        2,
        "nkp",
        2,
        5,
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--set", "temperng=1"], 2, "Did you mean tempering"),
        (["--set", "ranks=best"], 2, "ranks must be 'auto', 'uniform'"),
        (["--set", "tempering"], 2, "KEY=VALUE"),
        (["--bits", "nan"], 2, "bits must be"),
        (["--max-memory", "lots"], 2, "not a size"),
        (["--tokens", "many"], 2, "not a count"),
        (["--plan-for", "gpu=24GB"], 1, "Add --dry-run"),
        (["--dry-run", "--plan-for", "gpus=2"], 1, "takes the form"),
        (["--bits", "0.1"], 1, "lowest possible budget"),
        (["--seq-len", "257"], 1, "context of 256"),
        (["--device", "abacus"], 1, "--device cpu"),
        (["--max-memory", "10MB"], 1, "may use 10.0 MB"),
        (["--calibration", "missing.txt"], 1, "no file or folder"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(
    export, teacher, tmp_path, arguments, status, words
):
    result = export(
        "quantize", teacher, "-o", tmp_path / "run", "--preset", "quick", *arguments, status=status
    )
    assert words in result.stderr and not (tmp_path / "run").exists()


def test_outputs_never_replace_inputs(export, run_folder, quantized, teacher):
    export("pack", run_folder, "-o", run_folder / "model-16.sqpk", status=1)
    export("pack", run_folder, "-o", run_folder, status=1)
    export("unpack", quantized, "-o", quantized, status=1)
    export("unpack", quantized, "-o", teacher, status=1)
    export("verify", quantized, "--teacher", teacher, "--report", quantized, status=1)
    assert (
        read(quantized) and read(run_folder / "model-16.sqpk").manifest.table("lm_head").bits == 16
    )


def test_a_later_run_folder_says_to_upgrade(export, tmp_path):
    (tmp_path / "run.json").write_text('{"format": "shamanq-run", "version": 99, "request": {}}')
    assert "Upgrade" in export("pack", tmp_path, "-o", tmp_path / "m", status=1).stderr


def test_verify_exit_status(export, quantized, teacher, text_file):
    arguments = "verify", quantized, "--text", text_file, "--windows", 1, "--json"
    assert "--teacher" in export(*arguments, status=1).stderr
    scores = json.loads(export(*arguments, "--teacher", teacher).stdout)
    ratio = scores["perplexity"] / scores["teacher_perplexity"]
    export(*arguments, "--teacher", teacher, "--max-ppl-ratio", ratio * 1.01)
    missed = export(*arguments, "--teacher", teacher, "--max-ppl-ratio", ratio * 0.99, status=1)
    assert json.loads(missed.stdout) == scores


def test_the_report_is_self_contained_and_text_stays_text(export, quantized, teacher, tmp_path):
    (tmp_path / "a.txt").write_text("<script>alert(1)</script>" * 9)
    file = shutil.copy(quantized, tmp_path / "<script>[bold].sqpk")
    arguments = (
        "--teacher",
        teacher,
        "--text",
        tmp_path / "a.txt",
        "--seq-len",
        40,
        "--max-ppl-ratio",
        1000,
    )
    export("verify", file, *arguments, "--report", tmp_path / "r.html")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "r.html").read_text())
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [attributes["src"][:15] for tag, attributes in tags if tag == "img"] == [
        "data:image/png;"
    ] * 4
    assert "<script>alert(1)</sc" in texts and any(
        text.startswith("Passed: perplexity") for text in texts
    )


def test_the_model_card_credits_the_source_and_carries_its_licence(teacher, text_file, tmp_path):
    source = shutil.copytree(teacher, tmp_path / "my-model")
    (source / "README.md").write_text("---\nlicense: other\nlicense_name: own-terms\n---\nA model")
    made = quantize(source, tmp_path / "run", calibration=text_file, **tiny.FAST)
    pack(tmp_path / "run", tmp_path / "m.sqpk", model_card=tmp_path / "README.md")
    card = ModelCard.load(tmp_path / "README.md")
    assert (card.data.license, card.data.license_name) == ("other", "own-terms")
    assert "This is my-model" in card.text and str(tmp_path.parent) not in card.content
    kl = read(tmp_path / "m.sqpk").manifest.training.held_out_kl
    assert f"{kl:.3f} nats" in card.text and text_file.name in card.text
    recipe = tomllib.loads(card.text.partition("```toml")[2].partition("```")[0])
    assert Request(recipe.pop("preset"), {"ranks": "kl"} | recipe).recipe.flat() == made.recipe


def test_task_scores_equal_stock_lm_eval_on_the_unpacked_folder(
    export, quantized, teacher, tmp_path
):
    import lm_eval
    from lm_eval.tasks import TaskManager

    rows = [
        {"query": tiny.prose(4, i), "choices": tiny.prose(3, 99 + i).split(), "gold": i % 3}
        for i in range(30)
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    files = {
        "data_files": {"test": str(tmp_path / "rows.jsonl")},
        "cache_dir": str(tmp_path / "cache"),
    }
    task = dict(
        task="own",
        dataset_path="json",
        dataset_kwargs=files,
        test_split="test",
        output_type="multiple_choice",
    )
    task |= dict(doc_to_text="query", doc_to_choice="choices", doc_to_target="gold")
    (tmp_path / "own.yaml").write_text(json.dumps(task))
    arguments = (
        "--teacher",
        teacher,
        "--windows",
        1,
        "--seq-len",
        8,
        "--task-folder",
        tmp_path,
        "--limit",
        24,
    )
    found = json.loads(export("verify", quantized, "--tasks", "own", *arguments, "--json").stdout)[
        "tasks"
    ]["own"]
    export("unpack", quantized, "-o", tmp_path / "dense")
    for side, folder in ("student", tmp_path / "dense"), ("teacher", teacher):
        manager = TaskManager(include_path=str(tmp_path), include_defaults=False)
        stock = lm_eval.simple_evaluate(
            "hf", f"pretrained={folder}", ["own"], device="cpu", limit=24, task_manager=manager
        )["results"]["own"]
        for metric in ("acc", "acc_norm"):
            assert found[metric][side] == stock[f"{metric},none"]
            assert found[metric][f"{side}_stderr"] == pytest.approx(stock[f"{metric}_stderr,none"])
