from lowrank_rl.envs import models as _models
_models.register()
