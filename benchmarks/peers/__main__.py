"""Run the contests from Python, check that the closed loops agree, and rewrite the manual's tables."""

from benchmarks.peers import command
from benchmarks.peers.contests import OTHER_GROUPS, main_groups


def main():
    parser = command.parser_of("benchmarks.peers", __doc__)
    parser.add_argument(
        "--others", action="store_true", help="run do-mpc, drto, larger plants and the Simulator instead"
    )
    arguments = parser.parse_args()
    groups = main_groups()
    groups["compiling"] = groups["column"]
    command.compete(OTHER_GROUPS if arguments.others else groups, arguments)


if __name__ == "__main__":
    main()
