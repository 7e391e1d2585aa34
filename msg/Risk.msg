# The audit of one plan, and how well the samples hold the real motion. Sent if `risk` is set.

std_msgs/Header header       # stamp: that of the command taken from the plan
float64 asked                # the parameter `risk`
float64 bound                # on the plan's chance to break a constraint under the model; 95 % sure
uint32 audited               # fresh samples
uint32 failed                # of those
uint32 pool                  # samples from which the plan's deciding ones were chosen
float64 miss_rate            # how often the real motion has left the samples; NaN before a trial
float64 expected_miss_rate   # how often it should
uint32 trials                # how many of the latest that is of
float64 widening             # the factor on the samples' deviations that makes the two agree
