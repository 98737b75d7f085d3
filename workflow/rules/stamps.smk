# Results that have moved still notice a change of settings or code. This file follows all the rules.

from experiments.stamps import stamp_functions

for scripted in workflow.rules:
    if scripted.is_script:
        stamp_file, stamp_digest = stamp_functions(scripted, RESULTS, DATA)
        scripted.set_input(stamp=stamp_file)
        scripted.set_params(stamp=stamp_digest)
