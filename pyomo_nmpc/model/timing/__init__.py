"""What reaches a plant when: dead times, and the schedules that a model brings along."""
