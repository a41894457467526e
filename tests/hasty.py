"""For tests of what is around the training, in which a rough controller serves."""

from ttgc.synthesis.loop import trainer


def shorten_training(patch):
    descend = trainer.descend
    patch.setattr(trainer, "descend", lambda *given, steps, **named: descend(*given, steps=min(steps, 300), **named))
