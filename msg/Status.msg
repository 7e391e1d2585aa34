# How one command came about.

string OK="ok"                          # a new plan keeps every sample inside the constraints
string FALLBACK_PLAN="fallback_plan"    # the next input of the last such plan
string TERMINAL_INPUT="terminal_input"  # no such plan is left to follow; a car brakes
string RELAXED="relaxed"                # the least violating plan
string BLOCKED="blocked"                # slowing or waiting, because the way ahead is closed
string ARRIVED="arrived"                # stopping or at rest at the goal
string STOPPING="stopping"              # something that control needs is missing
string MISMATCH="mismatch"              # the system does not move as its samples do; a car eases off
string RISKY="risky"                    # a plan that holds for the plain samples, but not for `risk`

std_msgs/Header header               # stamp: the command's
builtin_interfaces/Time state_stamp  # of the latest state accepted
string outcome                       # one of the above
string reason                        # why, unless the outcome is OK
float64 prepare_ms
float64 feedback_ms
float64 margin                       # the worst constraint margin of any sample; NaN without a solve
string constraint                    # the constraint that has this margin
float64 slack                        # how far any sample reaches into a margin; NaN without a solve
