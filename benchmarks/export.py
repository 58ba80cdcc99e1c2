"""The exported C code beside acados, each by its own clock in C."""

from benchmarks.peers import command
from benchmarks.peers.contests import export_groups


def main():
    command.compete(export_groups(), command.parser_of("benchmarks.export", __doc__).parse_args())


if __name__ == "__main__":
    main()
