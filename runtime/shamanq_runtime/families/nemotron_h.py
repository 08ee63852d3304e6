"""Nemotron-H and Nemotron 3. Each of their layers is only a mixer or only a feed-forward layer."""

from dataclasses import replace

from . import llama
from .architecture import Architecture, Attention, BlockPlan, Config, Mlp
from .deepseek import biased_experts
from .recurrent import Mamba, mamba_at
from .unsupported import UnsupportedError


def describe(config: Config) -> Architecture:
    """A mixer and the feed-forward layer after it become one block."""
    if config.get("moe_latent_size"):
        raise UnsupportedError("experts in a latent space")
    blocks: list[BlockPlan] = []
    for index, kind in enumerate(config["layers_block_type"]):
        name = f"{index}.mixer"
        norm = f"{index}.norm"
        if kind not in ("mlp", "moe"):
            mixer = _mixer(config, kind, name)
            blocks.append(BlockPlan(prefix="model.layers", mixer=mixer, mlp=None, mixer_norm=norm))
        elif not blocks or blocks[-1].feed_norm:
            raise UnsupportedError("a feed-forward layer that follows no mixer")
        elif kind == "mlp":
            blocks[-1] = replace(blocks[-1], feed_norm=norm, mlp=_mlp_at(name))
        else:
            experts = replace(biased_experts(config, name), up=f"{name}.experts.up_proj")
            shared = _mlp_at(f"{name}.shared_experts")
            blocks[-1] = replace(blocks[-1], feed_norm=norm, mlp=shared, experts=experts)
    return Architecture(
        hidden=config["hidden_size"],
        activation=config["mlp_hidden_act"],
        gated=False,
        centered_norm=False,
        norm_epsilon=config["layer_norm_epsilon"],
        embedding="model.embeddings",
        blocks=tuple(blocks),
        final_norm="model.norm_f",
    )


def _mixer(config: Config, kind: str, name: str) -> Attention | Mamba:
    if kind in ("attention", "full_attention"):
        inputs = tuple(f"{name}.{part}_proj" for part in "qkv")
        return llama.attention(config, kind, inputs=inputs, out=f"{name}.o_proj", rope=None)
    return mamba_at(
        name,
        activation=config["mamba_hidden_act"],
        step_limits=config.get("time_step_limit"),
        key_heads=config["n_groups"],
        value_heads=config["mamba_num_heads"],
        key_size=config["ssm_state_size"],
        value_size=config["mamba_head_dim"],
        taps=config["conv_kernel"],
    )


def _mlp_at(name: str) -> Mlp:
    return Mlp(up=(f"{name}.up_proj",), down=f"{name}.down_proj")
