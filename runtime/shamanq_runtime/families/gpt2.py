"""GPT-2: learned positions, LayerNorm and no gate."""

from .architecture import Architecture, Attention, BlockPlan, Config, Mlp


def describe(config: Config) -> Architecture:
    head_size = config["n_embd"] // config["n_head"]
    scale = head_size**-0.5 if config["scale_attn_weights"] else 1.0
    blocks = tuple(
        BlockPlan(
            prefix=f"transformer.h.{index}",
            mixer=Attention(
                inputs=("attn.c_attn",),
                out="attn.c_proj",
                heads=config["n_head"],
                kv_heads=config["n_head"],
                head_size=head_size,
                scale=scale / (index + 1 if config["scale_attn_by_inverse_layer_idx"] else 1),
            ),
            mlp=Mlp(up=("mlp.c_fc",), down="mlp.c_proj"),
            mixer_norm="ln_1",
            feed_norm="ln_2",
        )
        for index in range(config["n_layer"])
    )
    return Architecture(
        hidden=config["n_embd"],
        activation=config["activation_function"],
        gated=False,
        centered_norm=True,
        norm_epsilon=config["layer_norm_epsilon"],
        embedding="transformer.wte",
        positions="transformer.wpe",
        blocks=blocks,
        final_norm="transformer.ln_f",
    )
