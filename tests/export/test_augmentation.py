import pytest
import torch

from shamanq_export.distill.augmentation import rotated, substituted
from shamanq_export.model.head import Head

HEAD = Head(100 * torch.eye(200))


def rename(ids, guesses, chance=1.0, common=()):
    """The teacher is sure that guesses[i] follows place i."""
    frequencies = torch.full((200,), 1e-4)
    frequencies[list(common)] = 0.1
    hidden, generator = torch.eye(200)[torch.as_tensor(guesses)], torch.Generator().manual_seed(0)
    return substituted(HEAD, hidden, torch.as_tensor(ids), frequencies, chance, generator)


def test_a_rare_token_becomes_the_guess_at_its_first_place_everywhere():
    found = rename([9, 1, 5, 1, 6, 5, 9], [100, 101, 102, 103, 104, 105, 106], common=[1])
    assert found.tolist() == [9, 1, 101, 1, 103, 101, 9]


def test_a_common_token_is_never_drawn():
    assert not (rename(range(50), [199] * 50, common=[199]) == 199).any()


def test_a_window_of_common_tokens_stays():
    assert rename([3, 4, 3], [7, 8, 9], common=range(200)).tolist() == [3, 4, 3]


@pytest.mark.parametrize(("chance", "fewest", "most"), [(0, 0, 0), (0.3, 18, 42), (1, 99, 99)])
def test_the_chance_sets_how_many_are_renamed(chance, fewest, most):
    ids = torch.arange(100)
    assert fewest <= int((rename(ids, ids + 100, chance) >= 100).sum()) <= most
    assert torch.equal(ids, torch.arange(100))


@pytest.mark.parametrize("keep_first", [False, True])
def test_rotation_keeps_the_order_and_a_start_token(keep_first):
    found = rotated(torch.arange(50), torch.Generator().manual_seed(0), keep_first=keep_first)
    assert (found[0] == 0) == keep_first
    rest = found[int(keep_first) :]
    assert rest.argmin() > 0
    assert rest.roll(-int(rest.argmin())).tolist() == list(range(int(keep_first), 50))
