import { Controller, Get, Module, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Caller, type Principal } from '../auth/caller.js';
import { PageQuery } from '../http/paging.js';
import { PoliciesModule } from '../policies/policies.module.js';
import { BackupsService } from './backups.service.js';
import { BackupPageDto, ClusterDto, ClusterPageDto, ClusterQuery } from './cluster.dto.js';
import { ClustersService } from './clusters.service.js';

@ApiTags('clusters')
@Controller('v1/clusters')
class ClustersController {
  constructor(
    private readonly clusters: ClustersService,
    private readonly backups: BackupsService,
  ) {}

  @Get()
  @ApiOperation({ summary: 'List the clusters, by name' })
  @ApiOkResponse({ type: ClusterPageDto })
  list(@Query() query: ClusterQuery, @Caller() caller: Principal): Promise<ClusterPageDto> {
    return this.clusters.list(query, caller.selector);
  }

  @Get(':name')
  @ApiOperation({ summary: 'Show a cluster' })
  @ApiOkResponse({ type: ClusterDto })
  get(@Param('name') name: string, @Caller() caller: Principal): Promise<ClusterDto> {
    return this.clusters.get(name, caller.selector);
  }

  @Get(':name/backups')
  @ApiOperation({ summary: "List a cluster's backups, newest first" })
  @ApiOkResponse({ type: BackupPageDto })
  async listBackups(
    @Param('name') name: string,
    @Query() query: PageQuery,
    @Caller() caller: Principal,
  ): Promise<BackupPageDto> {
    return this.backups.list((await this.clusters.place(name, caller.selector)).name, query);
  }
}

@Module({
  imports: [PoliciesModule],
  controllers: [ClustersController],
  providers: [ClustersService, BackupsService],
  exports: [ClustersService, BackupsService],
})
export class ClustersModule {}
