"""Makes the population, fits the network, and writes its parameters into the package."""

from jimg.velocity.network import PARAMETERS
from training.descent import fitted, report
from training.flat import flat_examples
from training.structures import structure_examples

HELD_OUT, FLAT, STRUCTURES, EPOCHS = 40, 2700, 30, 5

unseen, examples = (
    [example for seed in seeds for example in flat_examples(seed)]
    for seeds in (range(HELD_OUT), range(HELD_OUT, FLAT))
)
examples += [example for seed in range(STRUCTURES) for example in structure_examples(seed)]
network = fitted(examples, EPOCHS)
network.save(PARAMETERS)
print(report(network, unseen))
